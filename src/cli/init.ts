export async function init(_options: object): Promise<void> {}
