// A developer's own keys and servers must never be reached by a test.
const OUTSIDE =
  /^(OPENAI_|ANTHROPIC_|GEMINI_|GOOGLE_|OLLAMA_|DASHSCOPE_|AZURE_OPENAI_|DEEPSEEK_|OPENROUTER_|VLLM_|LITELLM_|BRAVE_|QWEN_|GANGLION_(NATS|REDIS|AUTH)|(HTTPS?|NO)_PROXY$|(https?|no)_proxy$)/;

// No test reaches beyond loopback, and each process that one starts would spend time on these certificates.
delete process.env.NODE_EXTRA_CA_CERTS;

for (const name of Object.keys(process.env)) if (OUTSIDE.test(name)) delete process.env[name];
