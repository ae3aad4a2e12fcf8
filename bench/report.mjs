const OURS = 'ganglion';

export const figure = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });

/** How many times better we do than the best peer; below 1 is worse. */
function lead({ results, moreIsBetter }) {
  const peers = Object.entries(results).flatMap(([name, { median }]) => (name === OURS ? [] : median));
  return moreIsBetter ? results[OURS].median / Math.max(...peers) : Math.min(...peers) / results[OURS].median;
}

/** A Markdown row: each contender's median with its range, and our lead. */
export function row(measurement) {
  const cells = Object.entries(measurement.results).map(
    ([name, { median, min, max }]) => `${name} ${figure(median)} (${figure(min)}–${figure(max)})`,
  );
  return `| ${measurement.title}, ${measurement.unit} | ${cells[0]} | ${cells.slice(1).join('; ')} | ${lead(measurement).toFixed(2)}× |`;
}

/** One panel of bars for each measurement, as SVG. */
export function chart(measurements) {
  const [panelWidth, panelHeight, labelWidth, barWidth] = [400, 140, 105, 220];
  const panels = measurements.map(({ title, unit, results, moreIsBetter }, index) => {
    const longest = Math.max(...Object.values(results).map(({ median }) => median));
    const bars = Object.entries(results).map(([name, { median }], place) => {
      const [y, width] = [36 + place * 23, (median / longest) * barWidth];
      return (
        `<text y="${y + 12}">${name}</text>` +
        `<rect x="${labelWidth}" y="${y}" width="${width.toFixed(1)}" height="16" rx="2" fill="${name === OURS ? '#0b7a75' : '#b4bcc4'}"/>` +
        `<text x="${(labelWidth + width + 6).toFixed(1)}" y="${y + 12}">${figure(median)}</text>`
      );
    });
    const heading = `<text y="20" font-weight="bold">${title}, ${unit} (${moreIsBetter ? 'more' : 'less'} is better)</text>`;
    return `<g transform="translate(${16 + (index % 2) * panelWidth} ${Math.floor(index / 2) * panelHeight + 4})">${heading}${bars.join('')}</g>`;
  });
  const size = `width="${2 * panelWidth + 16}" height="${Math.ceil(measurements.length / 2) * panelHeight}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#1f2933" role="img">
<title>Ganglion beside its peers</title>
<rect width="100%" height="100%" fill="#fff"/>
${panels.join('\n')}
</svg>
`;
}
