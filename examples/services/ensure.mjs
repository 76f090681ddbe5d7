import { spawn } from "node:child_process";
import { request } from "node:http";
import { json } from "node:stream/consumers";
import { fileURLToPath } from "node:url";

const state = process.env.HOLDFAST_DIR ?? "/var/lib/holdfast";

function askDaemon(id) {
  const options = { socketPath: `${state}/control.sock`, method: "POST", path: "/v1/ensure" };
  return new Promise((resolve, reject) => {
    request(options, resolve).on("error", reject).end(JSON.stringify({ id }));
  }).then(json);
}

// For when no daemon runs, or it has just died. The command starts one, and asks again.
function askCommand(id) {
  return new Promise((resolve, reject) => {
    const command = spawn("holdfast", ["ensure", "--json", "--dir", state, id], { stdio: ["ignore", "pipe", "inherit"] });
    command.on("error", reject).on("spawn", () => resolve(command.stdout));
  }).then(json);
}

// Resolves to the ID's HOST:PORT, or else its socket's path, once it is usable.
export async function ensure(id) {
  const reply = await askDaemon(id).catch(() => askCommand(id));
  if (reply.outcome !== "ready" && reply.outcome !== "running") {
    throw new Error(`${id}: ${(reply.error ?? reply).message}`);
  }
  return reply.address ?? reply.socket;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  console.log(await ensure(process.argv[2]));
}
