import { matches } from '../../protocol/identity.js';

const INHERITED = [
  'PATH HOME USER LOGNAME SHELL LANG LANGUAGE LC_* TZ TMPDIR TMP TEMP',
  'XDG_CACHE_HOME XDG_CONFIG_HOME XDG_DATA_HOME SSL_CERT_FILE SSL_CERT_DIR NODE_EXTRA_CA_CERTS',
  'NVM_DIR PNPM_HOME VOLTA_HOME BUN_INSTALL VIRTUAL_ENV CONDA_PREFIX PYENV_ROOT',
  'GOPATH GOROOT GOCACHE CARGO_HOME RUSTUP_HOME JAVA_HOME',
  'SYSTEMROOT SYSTEMDRIVE WINDIR COMSPEC PATHEXT USERPROFILE USERNAME APPDATA LOCALAPPDATA PROGRAMFILES',
].flatMap((line) => line.split(' '));

/** Nobody is there to close an editor or a pager, or to type a password. */
const UNATTENDED = {
  GIT_EDITOR: 'true',
  GIT_TERMINAL_PROMPT: '0',
  GIT_PAGER: 'cat',
  PAGER: 'cat',
  TERM: 'dumb',
  NO_COLOR: '1',
};

/** What a command gets of our environment. `extra` holds names, or prefixes ending in `*`. */
export function environmentWith(extra: readonly string[]): NodeJS.ProcessEnv {
  const fold = (name: string) => (process.platform === 'win32' ? name.toUpperCase() : name);
  const allowed = [...INHERITED, ...extra].map(fold);
  const inherited = Object.entries(process.env).filter(([name]) =>
    allowed.some((pattern) => matches(pattern, fold(name))),
  );
  return { ...Object.fromEntries(inherited), ...UNATTENDED };
}
