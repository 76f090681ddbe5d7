// With no arguments, a WebSocket server on $PORT that echoes with its pid.
// With URL and HOST, a client that sends the lines of stdin and prints the replies.
const WebSocket = require("/usr/share/nodejs/ws");
const [url, host] = process.argv.slice(2);

if (url) {
  const socket = new WebSocket(url, { headers: { Host: host } });
  socket.on("message", (text) => console.log(String(text)));
  socket.on("close", (code) => process.exit(code === 1000 ? 0 : 1));
  socket.on("open", () =>
    require("readline")
      .createInterface({ input: process.stdin })
      .on("line", (line) => socket.send(line))
      .on("close", () => socket.close(1000)),
  );
} else {
  new WebSocket.Server({ host: "127.0.0.1", port: process.env.PORT }).on("connection", (socket) =>
    socket.on("message", (text) => socket.send(`${text} ${process.pid}`)),
  );
}
