import { expect, test } from 'vitest';
import { importProblems } from '../../scripts/import-rules.js';

const eager = (specifier) => `import { a } from '${specifier}';`;

test.each([
  ['src/core/a.ts', eager('../service/b.js'), 'src/core may not import src/service'],
  ['middleware/a.ts', eager('../src/service/b.js'), 'middleware may not import src/service'],
  ['middleware/a.ts', eager('../adapters/redis/b.js'), 'middleware may not import adapters/redis'],
  ['adapters/redis/a.ts', eager('../memory/b.js'), 'adapters/redis may not import adapters/memory'],
  ['src/service/a.ts', eager('../../adapters/redis/index.js'), 'must be loaded with import()'],
  ['src/service/a.ts', eager('ioredis'), 'optional packages load only with their subpath'],
  ['adapters/redis/url.ts', eager('ioredis'), 'optional packages load only with their subpath'],
  ['adapters/redis/url.ts', eager('./clients.js'), 'without loading the rest of its adapter'],
  ['src/core/a.ts', "await import('../service/b.js');", 'src/core may not import src/service'],
  ['src/unheard-of/a.ts', '', 'is in no part that has import rules'],
])('refuses %s with %s', (file, source, reason) => {
  expect(importProblems(file, source)).toEqual([expect.stringContaining(reason)]);
});

test.each([
  ['src/core/a.ts', eager('node:crypto')],
  ['adapters/redis/a.ts', eager('ioredis')],
  ['adapters/redis/a.ts', eager('../../src/core/b.js')],
  ['src/service/a.ts', eager('../../adapters/redis/url.js')],
  ['src/service/a.ts', "await import('../../adapters/redis/index.js');"],
])('allows %s with %s', (file, source) => {
  expect(importProblems(file, source)).toEqual([]);
});
