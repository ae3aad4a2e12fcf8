/** What a model sees in place of one of the engine's keys. */
export const WITHHELD = '[key withheld]';

/** Shorter values are placeholders such as `ollama`, which may well be ordinary words in a file. */
const MIN_SECRET_LENGTH = 12;

/** Text from a file or a command, with each of `secrets` withheld. */
export function withoutSecrets(text: string, secrets: readonly string[]): string {
  return secrets
    .filter(({ length }) => length >= MIN_SECRET_LENGTH)
    .reduce((result, secret) => result.replaceAll(secret, WITHHELD), text);
}
