import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { scratchFolder } from './folders.js';

/** A new self-signed certificate, which serves as the authority, the server's and the client's. */
export function testCertificate(names = 'IP:127.0.0.1') {
  const folder = scratchFolder();
  const [certFile, keyFile] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=test'.split(' ');
  const output = ['-addext', `subjectAltName=${names}`, '-out', certFile, '-keyout', keyFile];
  execFileSync('openssl', [...request, ...output], { stdio: 'pipe' });
  return { caFile: certFile, certFile, keyFile };
}
