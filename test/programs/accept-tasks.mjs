// A gateway that accepts tasks, says so, and stays until it is killed.
import { Engine } from 'ganglion';

const engine = new Engine({ ...JSON.parse(process.argv[2]), logLevel: 'silent' });
await engine.tasks.submit('core/x', 'small', { taskId: 'small' });
await engine.tasks.submit('core/x', 'x'.repeat(100_000), { taskId: 'large' });
process.on('message', () => {});
process.send('accepted');
