/** The model that each family uses when the settings name none. */
export const DEFAULT_MODELS = {
  openai: 'gpt-6-luna',
  anthropic: 'claude-sonnet-5-5',
  gemini: 'gemini-flash-latest',
  ollama: 'llama3.2',
  qwen: 'qwen-plus',
  deepseek: 'deepseek-flash',
  openrouter: 'openrouter/auto',
} as const;

/** The models that `ganglion init` maps to `fast-cheap`. */
export const CHEAP_MODELS = { openai: DEFAULT_MODELS.openai, anthropic: 'claude-haiku-5-5' } as const;

/** The window of a model that nothing is known of. */
export const UNKNOWN_WINDOW = 128_000;

/** Ollama sets aside memory for the whole window. At this size a model of 8 billion parameters fits in 16 GB. */
export const OLLAMA_WINDOW = 32_768;
