import { LocalFsVectorStore } from 'ganglion';

const [path, name] = process.argv.slice(2);
const store = new LocalFsVectorStore({ path });
// The shared ids are replaced again and again, which forces compactions among the appends.
for (let n = 0; n < 100; n++) {
  const ids = [`${name}${n}`, ...'0123456789'];
  await store.upsert(
    'i',
    ids.map((id) => ({ id, vector: [1, n] })),
  );
}
