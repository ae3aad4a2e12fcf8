export const STATELY = 'https://stately.ai';

/** Frames the hosted inspector, and feeds it from the relay once it has said that it is ready. */
export const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="color-scheme" content="light dark">
<link rel="icon" href="data:,">
<title>Ganglion in the Stately inspector</title>
<style>
  body { margin: 0; height: 100vh; display: flex; flex-direction: column; font: 14px system-ui, sans-serif }
  p { margin: 0; padding: 8px 16px }
  iframe { flex: 1; border: 0 }
</style>
<p role="status">Waiting for the Stately inspector, which needs the internet. Ganglion's console works offline.</p>
<iframe title="Stately inspector"></iframe>
<script>
  const note = document.querySelector('p');
  const frame = document.querySelector('iframe');
  let socket;
  addEventListener('message', ({ source, origin, data }) => {
    if (source !== frame.contentWindow || origin !== '${STATELY}' || data?.type !== '@statelyai.connected') return;
    if (socket) socket.onclose = null;
    socket?.close();
    socket = new WebSocket(new URL('view', location.href.replace('http', 'ws')));
    socket.onopen = () => { note.hidden = true; };
    socket.onmessage = ({ data }) => frame.contentWindow.postMessage(JSON.parse(data), '${STATELY}');
    socket.onclose = () => {
      note.hidden = false;
      note.textContent = 'The feed has ended. If the process still runs, reload this page.';
    };
  });
  frame.src = '${STATELY}/inspect';
</script>
</html>`;
