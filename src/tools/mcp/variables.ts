const REFERENCE = /\$\{(?:env:)?([A-Za-z_]\w*)(?::-([^}]*))?\}/g;

/**
 * Fills in `${NAME}`, `${env:NAME}` and `${NAME:-default}` from our environment, which is how the JSON of other
 * clients keeps secrets out of the file. A reference to nothing stays as it is, and so does a value copied from there.
 */
export function withVariables(values: Record<string, string>): Record<string, string> {
  const fill = (value: string) =>
    value.replace(REFERENCE, (whole, name: string, fallback?: string) =>
      fallback === undefined ? (process.env[name] ?? whole) : process.env[name] || fallback,
    );
  return Object.fromEntries(
    Object.entries(values).map(([key, value]) => [key, value === process.env[key] ? value : fill(value)]),
  );
}
