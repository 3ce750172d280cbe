import { readdirSync, readFileSync } from 'node:fs';
import { importProblems } from './import-rules.js';

const files = ['src', 'middleware', 'adapters'].flatMap((root) =>
  readdirSync(root, { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => `${root}/${name.replaceAll('\\', '/')}`),
);
const problems = files.flatMap((file) => importProblems(file, readFileSync(file, 'utf8')));

console.log(problems.join('\n') || `The imports of ${files.length} files keep to the layout.`);
process.exitCode = problems.length === 0 ? 0 : 1;
