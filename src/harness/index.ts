export type { ProviderPlugin } from '../config/plugin.js';
export { LlmStatus, LlmStatus as ProviderResponseStatus } from '../protocol/audit.js';
export type { ProviderError } from '../providers/plugin/captured.js';
export {
  assertDeepEqual,
  assertEqual,
  assertPartialMatch,
  type Mismatch,
  MismatchError,
} from './assertions.js';
export type { ExpectedAudit, FixtureScenario, SdkAdapter, SdkRoute } from './fixture.js';
export type { Category, SuiteReport, TestResult } from './results.js';
export { anthropicSdkAdapter, geminiSdkAdapter, ollamaSdkAdapter, openAISdkAdapter } from './sdk-adapters.js';
export { type Suite, suite } from './suite.js';
