import { is, type Rule } from './options.js';

/** How much is logged, from most to least. */
export type LogLevel = 'debug' | 'info' | 'warn' | 'error';

/** A structured logger. A pino logger is one as it is. Errors are in the `err` field. */
export interface Logger {
  debug(fields: object | string, message?: string): void;
  info(fields: object | string, message?: string): void;
  warn(fields: object | string, message?: string): void;
  error(fields: object | string, message?: string): void;
  /** A logger that adds these fields to every line. */
  child(fields: Record<string, unknown>): Logger;
  /** Lets Millrace skip the work for a line that nobody would see. */
  isLevelEnabled?(level: LogLevel): boolean;
}

/** The levels, from most to least. */
export const LOG_LEVELS: readonly LogLevel[] = ['debug', 'info', 'warn', 'error'];

/** The rule of every `logger` option. */
export const loggerRule: Rule = is.either(
  is.withMethods('a logger with debug, info, warn, error and child', ...LOG_LEVELS, 'child'),
  is.oneOf(false),
);

/** The logger that a `logger` option stands for. */
export function resolveLogger(option: Logger | false | undefined): Logger {
  if (option) return option;
  if (option === false) return jsonLogger([], {});
  const level = process.env.MILLRACE_LOG_LEVEL?.toLowerCase() as LogLevel;
  const lowest = LOG_LEVELS.indexOf(LOG_LEVELS.includes(level) ? level : 'info');
  return jsonLogger(LOG_LEVELS.slice(lowest), {});
}

/** One JSON object per line, on standard error. */
function jsonLogger(levels: readonly LogLevel[], bound: object): Logger {
  const method = (level: LogLevel) => (fields: object | string, message?: string) => {
    if (!levels.includes(level)) return;
    const head = { level, time: new Date().toISOString() };
    const msg = typeof fields === 'string' ? fields : message;
    const own =
      fields instanceof Error ? { err: fields } : typeof fields === 'string' ? {} : fields;
    process.stderr.write(`${toLine(head, bound, own, msg)}\n`);
  };
  return {
    debug: method('debug'),
    info: method('info'),
    warn: method('warn'),
    error: method('error'),
    child: (fields) => jsonLogger(levels, { ...bound, ...fields }),
    isLevelEnabled: (level) => levels.includes(level),
  };
}

function toLine(head: object, bound: object, fields: object, msg: string | undefined): string {
  const said = msg === undefined ? undefined : { msg };
  let line: string;
  try {
    // The head comes first in the line, and no field replaces it.
    line = JSON.stringify({ ...head, ...bound, ...fields, ...head, ...said }, toLoggable);
  } catch {
    const texts = Object.entries({ ...bound, ...head, ...said }).filter(
      ([, value]) => typeof value === 'string',
    );
    const logError = 'The fields cannot be written as JSON';
    line = JSON.stringify({ ...head, ...Object.fromEntries(texts), logError });
  }
  // JSON leaves these as they are, and terminals act on them.
  return line.replace(
    /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Takes only the standard parts of an error: clients hang requests and credentials on the rest. */
function toLoggable(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key];
  if (typeof value === 'bigint') return value.toString();
  if (!(original instanceof Error)) return value;
  const { name, message, code, stack, cause } = original as Error & { code?: unknown };
  return { type: name, message, code, stack, cause: cause instanceof Error ? cause : undefined };
}
