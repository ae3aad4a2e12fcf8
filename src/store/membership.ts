/** What the store has said of this node's membership. */
export type MembershipNews =
  | { type: 'renewed' }
  /** Other nodes may have taken them. All its claims are void. */
  | { type: 'deposed' }
  /** These other members have just been deposed, and may not know. */
  | { type: 'others-deposed'; members: string[] };

/** A node's place among those that share a store. It holds its sessions only for as long as it is a member. */
export interface Membership {
  /** The name of its present membership. One that has been deposed is never used again. */
  readonly member: string;
  /** No other node can take its sessions before this time, on the system's monotonic clock. It is 0 once deposed. */
  readonly safeUntil: number;
  /** Whether a name is that of a present member. An outage of the store deposes nobody. */
  isMember(member: string): Promise<boolean>;
  watch(listener: (news: MembershipNews) => void): void;
  /** A node without the bus is not renewed while another has it. */
  setBus(isConnected: boolean): void;
  /** Acts on word from another node that this one has been deposed. */
  resign(): void;
  /** Joins again under a new name, after it has been deposed. */
  rejoin(): Promise<void>;
}
