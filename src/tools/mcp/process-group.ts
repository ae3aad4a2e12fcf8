import { type ChildProcess, spawn, spawnSync } from 'node:child_process';

/** Signals a child that leads its own process group, and all of that group. Windows can only kill the tree. */
export function signalGroup({ pid, exitCode }: ChildProcess, signal: 'SIGTERM' | 'SIGKILL'): void {
  if (pid === undefined) return;
  try {
    if (process.platform !== 'win32') process.kill(-pid, signal);
    else if (exitCode === null)
      spawnSync('taskkill', ['/pid', String(pid), '/t', '/f'], { windowsHide: true });
  } catch {
    // The group is empty already.
  }
}

/**
 * Kills the child's group when this process ends. A signal runs no exit handler, so a tiny shell
 * waits for its pipe from us to close, which no kind of death prevents. @returns a function that calls this off.
 */
export function endWithUs(child: ChildProcess): () => void {
  if (child.pid === undefined) return () => {};
  if (process.platform === 'win32') {
    const kill = () => signalGroup(child, 'SIGKILL');
    process.once('exit', kill);
    return () => void process.off('exit', kill);
  }
  const watchdog = spawn('/bin/sh', ['-c', 'read _; kill -s KILL -- "-$0"', String(child.pid)], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  watchdog.on('error', () => {}).unref();
  return () => void watchdog.kill('SIGKILL');
}
