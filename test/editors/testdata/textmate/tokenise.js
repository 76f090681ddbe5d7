// Usage: node tokenise.js GRAMMAR FILE...
// Prints each token's innermost scope and its text, as VS Code would find them.
const fs = require("fs");
const oniguruma = require("vscode-oniguruma");
const textmate = require("vscode-textmate");

async function main(grammarPath, ...paths) {
  await oniguruma.loadWASM(fs.readFileSync(require.resolve("vscode-oniguruma/release/onig.wasm")));
  const registry = new textmate.Registry({
    onigLib: Promise.resolve(oniguruma),
    loadGrammar: async () => textmate.parseRawGrammar(fs.readFileSync(grammarPath, "utf8"), grammarPath),
  });
  const grammar = await registry.loadGrammar("source.holdfast");
  for (const path of paths) {
    let state = textmate.INITIAL;
    for (const line of fs.readFileSync(path, "utf8").split("\n")) {
      const { tokens, ruleStack } = grammar.tokenizeLine(line, state);
      state = ruleStack;
      // Neighbours of one scope, such as a string and its quotes, are joined.
      const runs = [];
      for (const { scopes, startIndex, endIndex } of tokens) {
        const scope = scopes.at(-1).replace(/\.holdfast$/, "");
        if (runs.at(-1)?.scope !== scope) runs.push({ scope, text: "" });
        runs.at(-1).text += line.slice(startIndex, endIndex);
      }
      for (const { scope, text } of runs) {
        if (text.trim()) console.log(scope, text.trim());
      }
    }
    if (state.depth > 1) throw new Error(`${path} ends inside a string or comment`);
  }
}

main(...process.argv.slice(2));
