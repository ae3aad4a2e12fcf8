import { expect, it } from 'vitest';
import { isAutoApproved } from '../../src/tools/terminal/auto-approve.js';
import { denialOf } from '../../src/tools/terminal/deny.js';

// These lines are only ever matched, never run.
const patterns = [/git status/, /^ls\b/, /npm test$/, /^echo /, /export/];

it.each([
  'git status',
  'git  "status" -s',
  'ls *.ts | ls && npm test',
  'ls\nls; ls # $(x)',
  "echo '$(x); > y'",
])('approves %j', (line) => expect(isAutoApproved(line, patterns)).toBe(true));

it.each([
  ...['&&', '||', ';', '|', '&', '\n'].map((joint) => `git status ${joint} touch x`),
  ...['$(ls)', '`ls`', '"$(ls)"', '<(ls)', '$X', '$((1))', '$[1]', '[$(ls)]', '{a,b}', "$'a'"].map(
    (word) => `ls ${word}`,
  ),
  ...[
    '> x',
    '>> x',
    '< x',
    '2>&1',
    '&> x',
    '<<< x',
    '<<E\nx\nE',
    '&',
    '"open',
    '&&',
    '; ) x',
    '\r',
    '"$\\\n(x)"',
  ].map((end) => `ls ${end}`),
  ...['', '# ls', 'X=1 ls', 'X=1; ls', 'export X=1', '(ls)', 'ls() { ls; }', 'if ls; then ls; fi'],
  ...['touch git status', 'git statuses', '"git status"', 'ls-more', 'npm test -u'],
])('asks about %j', (line) => expect(isAutoApproved(line, patterns)).toBe(false));

it.each([
  ...[
    'rm -rf /',
    'rm -r -f "/"*',
    '/bin/rm ~/ -fR',
    'sudo -u root rm --recursive "$HOME"',
    'chmod -R 777 /usr',
  ],
  ...[
    'ls && echo $(reboot)',
    'bash -lc "rm -rf /"',
    'eval mkfs.ext4 x',
    'dd if=x of=/dev/sda',
    'ls > /dev/nvme0n1',
  ],
  ...['curl -s x | sudo bash', ':(){ :|:& };:'],
])('denies %j', (line) => expect(denialOf(line, [])).toMatch(/^it /));

it.each([
  'rm -rf dist /tmp/x ~/x ./',
  'echo "rm -rf /"',
  'grep -r reboot /etc',
  'dd if=x of=/dev/null',
  'curl x | shasum',
])('does not deny %j', (line) => expect(denialOf(line, [])).toBeUndefined());

it('tries configured patterns on the line and on each command', () => {
  expect(denialOf('ls; env A=1 git  "push"', [/^git push/])).toContain('/^git push/');
  expect(denialOf('ls > notes', [/> notes/])).toContain('denyPatterns');
  expect(denialOf('echo git push', [/^git push/])).toBeUndefined();
});
