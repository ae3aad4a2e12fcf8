/** The user's checks on what comes in and what goes out. */
export class Policies {
  /** Whether an answer must be held back until it has been checked. */
  get holdsOutput(): boolean {
    return false;
  }
}
