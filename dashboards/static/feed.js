// The WebSocket client for one site's live feed. It reconnects by itself.

const RETRY_MS = 1500;
const SILENCE_MS = 10000; // The server sends a frame at least every two seconds.

// Connects to a site's feed, and returns a function that ends the subscription.
export function subscribe(site, { onOpen, onFrame, onLoss }) {
  const url = new URL(`api/live?site=${encodeURIComponent(site)}`, document.baseURI);
  url.protocol = url.protocol.replace("http", "ws");
  const decoder = new TextDecoder();
  let socket, timer;

  function disconnect() {
    clearTimeout(timer);
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.close();
  }

  function onConnectionLost() {
    disconnect();
    timer = setTimeout(connect, RETRY_MS);
    onLoss();
  }

  function connect() {
    socket = Object.assign(new WebSocket(url), { binaryType: "arraybuffer", onopen: onOpen, onclose: onConnectionLost });
    timer = setTimeout(onConnectionLost, SILENCE_MS);
    socket.onmessage = ({ data }) => {
      clearTimeout(timer);
      timer = setTimeout(onConnectionLost, SILENCE_MS);
      onFrame(JSON.parse(decoder.decode(data)));
    };
  }

  connect();
  return disconnect;
}
