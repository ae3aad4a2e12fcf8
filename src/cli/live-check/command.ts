import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Masker } from '../../observe/mask.js';
import type { Effort } from '../../protocol/routes.js';
import { chatRoutesOf, ModelRouter } from '../../providers/router.js';
import { printable, printableJson } from '../../util/printable.js';
import { secretsOf } from '../../util/secrets.js';
import { type ConfigFlags, loadConfig } from '../config-file.js';
import { onInterrupt } from '../interrupt.js';
import { type ModelFlags, withModelFlags } from '../model-flags.js';
import { useProxy } from '../proxy.js';
import { Terminal } from '../render/terminal.js';
import { knownCost, reportText } from './report.js';
import { chatTargets, defaultTarget } from './targets.js';
import { tryChatModel, tryOtherModel } from './trial.js';

export interface LiveFlags extends ConfigFlags, ModelFlags {
  effort?: Effort;
  json?: boolean;
}

/** `ganglion check --live`: calls each configured model, and exits with 1 if any check fails. */
export async function checkLive(flags: LiveFlags): Promise<void> {
  await useProxy();
  const config = withModelFlags(await loadConfig(flags), flags);
  // An engine would join the servers that these name, and a check must leave nothing there.
  delete process.env.GANGLION_NATS_URL;
  delete process.env.GANGLION_REDIS_URL;
  const router = new ModelRouter(config);
  router.checkMapping();
  const isNarrowed = Boolean(flags.provider || flags.model);
  const targets = isNarrowed ? [defaultTarget(router)] : chatTargets(config, router);
  const rest = Object.entries(isNarrowed ? {} : config.models.capabilityMapping).filter(
    ([capability, route]) => chatRoutesOf({ [capability]: route }).length === 0,
  );

  const stop = new AbortController();
  onInterrupt((exitCode) => {
    process.exitCode = exitCode;
    stop.abort();
  });
  const terminal = new Terminal();
  const folder = await mkdtemp(join(tmpdir(), 'ganglion-check-'));
  const settingFor = (name: string) => ({
    config,
    router,
    dataDir: join(folder, name),
    effort: flags.effort,
    signal: stop.signal,
  });
  terminal.status('Calling the models');
  const [chat, others] = await Promise.all([
    Promise.all(targets.map((target, index) => tryChatModel(target, settingFor(`${index}`)))),
    Promise.all(rest.map(([capability, route]) => tryOtherModel(capability, route, settingFor(capability)))),
  ]).finally(() => {
    terminal.status();
    return rm(folder, { recursive: true, force: true });
  });
  if (stop.signal.aborted) return;

  const models = [...chat, ...others];
  const ok = models.every(({ checks }) => checks.every(({ status }) => status !== 'failed'));
  if (!ok) process.exitCode = 1;
  // A provider may quote a key as it refuses it, and this report gets pasted into issues.
  const masker = new Masker(secretsOf(config));
  for (const check of models.flatMap(({ checks }) => checks)) check.message &&= masker.text(check.message);
  console.log(
    flags.json
      ? printableJson({ ok, cost: knownCost(models), models }, 2)
      : printable(reportText(chat, others)),
  );
}
