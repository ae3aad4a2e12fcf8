/** Controls, direction marks, characters of no width, and spaces that pass for the ordinary one. */
const UNSEEN = /(?![ \t])[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/gu;
const SHORT_FORMS: Record<string, string> = { '\n': '\\n', '\r': '\\r' };

/** One line in which every character can be seen. Unlike `printable`, it drops nothing and says what was there. */
export function visible(text: string): string {
  return text.replace(
    UNSEEN,
    (character) => SHORT_FORMS[character] ?? `\\u{${character.codePointAt(0)?.toString(16)}}`,
  );
}
