export { MockProviderAdapter, type ScriptedReply, type ScriptStep } from '../providers/mock/adapter.js';
