/** A provider keeps files and conversations by account, and every call is made with the operator's. */
import { GanglionError } from '../../protocol/errors.js';
import { type Identity, isCustomer } from '../../protocol/identity.js';
import { excerptOf } from '../../protocol/text.js';
import { isRecord } from '../../protocol/validation.js';
import { listAt, valueAt } from '../../providers/plugin/fields.js';
import { type Field, forEachField } from './body-fields.js';

/** Any value of these names something that is stored. */
const REFERENCES = new Set([
  'agentid',
  'assistantid',
  'cachedcontent',
  'collectionids',
  'containerid',
  'conversation',
  'conversationid',
  'datasources',
  'fileid',
  'fileids',
  'filesearch',
  'filesearchstorenames',
  'knowledgeid',
  'libraryids',
  'preset',
  'previousinteractionid',
  'previousmessageid',
  'previousresponseid',
  'promptid',
  'threadid',
  'tunnelid',
  'userprofileid',
  'vectorstoreid',
  'vectorstoreids',
  'vertexaisearch',
  'vertexragstore',
  'workspaceid',
]);
/** These name something that is stored when they have an `id`. */
const WITH_ID = new Set(['audio', 'container', 'prompt', 'voice']);
const ADDRESSES = new Set(['audiourl', 'documenturl', 'filedata', 'fileurl', 'imageurl', 'url', 'videourl']);

/** @throws `FORBIDDEN` if a confined token's request names anything that is stored with the provider. */
export function refuseStoredState(identity: Identity, body: object): void {
  if (!isCustomer(identity)) return;
  forEachField(body, (field) => {
    if (!namesStoredState(field)) return;
    const remedy =
      valueAt(field.value, 'type') === 'reasoning'
        ? 'Ask for include: ["reasoning.encrypted_content"], and send that back'
        : 'Send the content itself';
    throw new GanglionError(
      'FORBIDDEN',
      `"${excerptOf(field.key, 0, 100)}" names something that is stored with the provider, which only a service or admin token may do. ${remedy}.`,
    );
  });
}

function namesStoredState({ name, value, holder, parent }: Field): boolean {
  if (value === '' || typeof value === 'boolean') return false;
  if (REFERENCES.has(name)) return true;
  if (name === 'id') return WITH_ID.has(parent?.name ?? '');
  if (name === 'input') return isRecord(value) && isItemReference(value);
  if (typeof value !== 'string') return false;
  if (ADDRESSES.has(name)) return isPrivateAddress(value);
  switch (name) {
    case 'container':
      return true;
    case 'fileuri':
      return !isPublicUrl(value);
    case 'skillid':
      return holder.type !== 'anthropic';
    // With an access token, a connector reaches the caller's own account.
    case 'connectorid':
      return !holder.authorization;
    case 'model':
    case 'models':
      return value.includes('@preset/');
    // Qwen takes a stored file as the whole text of a message.
    case 'content':
    case 'text':
      return (holder.role === 'system' ? /^fileid:\/\//i : /^fileid:\/\/\S+$/i).test(value.trim());
    default:
      return false;
  }
}

/** An item of the Responses API that has an id in place of its content, which the provider then looks up. */
function isItemReference(item: Record<string, unknown>): boolean {
  if (!item.id) return false;
  switch (item.type ?? 'message') {
    case 'item_reference':
    case 'file_search_call':
      return true;
    case 'message':
      return !item.role || item.content === undefined || item.content === null;
    case 'reasoning':
    case 'compaction':
      return !item.encrypted_content && listAt(item, 'content').length === 0;
    case 'image_generation_call':
      return !item.result;
    default:
      return false;
  }
}

/** Such as `gs://`, `file://` or a path on the server. Bare base64 has no dot or colon. */
function isPrivateAddress(value: string): boolean {
  return !/^data:/i.test(value) && /[.:]|^files\//.test(value) && !isPublicUrl(value);
}

/** Gemini's stored files have https addresses too. */
function isPublicUrl(value: string): boolean {
  if (!/^https?:\/\//i.test(value) || !URL.canParse(value)) return false;
  const { hostname, pathname } = new URL(value);
  return !hostname.includes('generativelanguage.') && !/\/v1(alpha|beta)\d*\/files\//.test(pathname);
}
