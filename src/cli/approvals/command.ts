export async function listApprovals(_options: object): Promise<void> {}
export async function revokeApproval(_id: string, _options: object): Promise<void> {}
export async function clearApprovals(_options: object): Promise<void> {}
