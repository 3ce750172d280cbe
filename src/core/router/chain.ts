import { refuse } from '../options.js';
import type { Middleware } from './handler.js';

type Role = 'retry' | 'poison' | 'timeout';

const roles = new WeakMap<Middleware, Role>();

/** Marks a middleware whose place in a chain matters. */
export function withRole(role: Role, middleware: Middleware): Middleware {
  roles.set(middleware, role);
  return middleware;
}

/** The role that {@link withRole} gave a middleware, if any. */
export function roleOf(middleware: Middleware): Role | undefined {
  return roles.get(middleware);
}

/** Refuses an order in which `retry()` could not do its work. */
export function checkOrder(handler: string, chain: readonly Middleware[]): void {
  const order = chain.map(roleOf);
  const retryAt = order.indexOf('retry');
  if (retryAt === -1) return;
  const problems: string[] = [];
  if (order.includes('poison', retryAt)) {
    problems.push('poison() would take the first failure away from retry(): put poison() first');
  }
  if (order.slice(0, order.lastIndexOf('retry')).includes('timeout')) {
    problems.push('timeout() would cut off all further attempts: put it after retry()');
  }
  refuse(`Invalid middleware order for handler "${handler}"`, problems);
}

/** Wraps `innermost` so that the first of `chain` is outermost. */
export function compose<T>(chain: readonly ((next: T) => T)[], innermost: T): T {
  return chain.reduceRight((next, wrap) => wrap(next), innermost);
}
