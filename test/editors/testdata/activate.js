// Usage: node activate.js EXTENSION HOLDFAST
// Activates an unpacked .vsix against a stand-in for VS Code's API, which takes
// any call. That shows that the package is whole, and that the real client
// library and the server get through their handshake.
const assert = require("assert");
const Module = require("module");

const [extension, holdfast] = process.argv.slice(2);

const anything = (known = {}) =>
  new Proxy(function () {}, {
    get: (target, name) => {
      if (name in known) return known[name];
      if (name === "prototype") return target.prototype;
      if (name === "then") return undefined;
      if (name === Symbol.iterator) return function* () {};
      return name === Symbol.toPrimitive ? () => "" : anything();
    },
    apply: () => anything(),
  });

const registered = [];
const vscode = anything({
  version: "1.82.0",
  EventEmitter: class {
    event = anything();
    fire() {}
    dispose() {}
  },
  Disposable: class {
    dispose() {}
  },
  env: { appName: "stand-in", language: "en" },
  workspace: anything({
    rootPath: undefined,
    workspaceFolders: undefined,
    getConfiguration: () => ({ get: (key, fallback) => (key === "path" ? holdfast : fallback) }),
  }),
  languages: new Proxy({}, { get: (_, name) => () => (registered.push(name), anything()) }),
});
const load = Module._load;
Module._load = (name, ...rest) => (name === "vscode" ? vscode : load(name, ...rest));

async function main() {
  const { activate, deactivate } = require(extension);
  await activate({ subscriptions: [] });
  for (const feature of ["CompletionItem", "Hover", "Definition", "DocumentSymbol", "DocumentFormattingEdit", "DocumentSemanticTokens", "CodeActions"]) {
    assert(registered.includes(`register${feature}Provider`), `${feature} is not among ${registered}`);
  }
  await deactivate();
  process.exitCode = 0;
}

process.exitCode = 1;
main();
