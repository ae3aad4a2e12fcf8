export { ConsoleEmitter, type ConsoleEmitterOptions } from './console-emitter.js';
export { JsonlEmitter, type JsonlEmitterOptions } from './jsonl-emitter.js';
export { maskedId } from './mask.js';
export { OtelEmitter, type OtelEmitterOptions } from './otel/emitter.js';
