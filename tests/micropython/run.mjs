// Run a script under MicroPython, with a folder as its files: node run.mjs MICROPYTHON.mjs FOLDER SCRIPT
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

const [interpreter, folder, script] = process.argv.slice(2);
const { loadMicroPython } = await import(pathToFileURL(interpreter));
const micropython = await loadMicroPython();

function copy(from, to) {
  for (const entry of readdirSync(from, { withFileTypes: true })) {
    const [source, target] = [join(from, entry.name), `${to}/${entry.name}`];
    if (entry.isDirectory()) {
      micropython.FS.mkdir(target);
      copy(source, target);
    } else {
      micropython.FS.writeFile(target, readFileSync(source));
    }
  }
}

copy(folder, "");
micropython.runPython(readFileSync(script, "utf8"));
