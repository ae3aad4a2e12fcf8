export async function chat(_options: object): Promise<void> {}
