import { Cron } from 'croner';
import { toError } from '../core/errors.js';
import { is, problemsIn, type Rules, refuse } from '../core/options.js';

/** Options of `app.schedule`. Give `every` or `cron`. */
export interface ScheduleOptions {
  /** Tick at each multiple of this many milliseconds since the epoch, so that replicas agree. */
  readonly every?: number;
  /** Tick as this pattern says: five fields, or six with the seconds first. */
  readonly cron?: string;
  /** The IANA time zone of `cron`. UTC by default. */
  readonly timezone?: string;
  /** Replicas share the ticks of one name. The contract's name by default. */
  readonly name?: string;
}

/** Gives the first tick after a time, or nothing once there are no more. */
export type NextTick = (after: number) => number | undefined;

const rules: Rules<ScheduleOptions> = {
  every: is.count,
  cron: is.text,
  timezone: is.text,
  name: is.name,
};

/** The ticks that the options describe. Refuses options that describe none. */
export function ticksOf(subject: string, options: ScheduleOptions): NextTick {
  refuse(subject, problemsIn(options, rules));
  const { every, cron, timezone } = options;
  if ((every === undefined) === (cron === undefined))
    refuse(subject, ['give either every or cron']);
  if (every !== undefined) {
    if (timezone !== undefined) refuse(subject, ['timezone goes with cron, not with every']);
    return (after) => (Math.floor(after / every) + 1) * every;
  }
  let next: NextTick = () => undefined;
  let problem = 'cron has no tick in the future';
  try {
    const pattern = new Cron(cron as string, { timezone: timezone ?? 'UTC' });
    next = (after) => pattern.nextRun(new Date(after))?.getTime();
    if (next(Date.now()) !== undefined) return next;
  } catch (error) {
    problem = `cron or timezone is wrong: ${toError(error).message}`;
  }
  refuse(subject, [problem]);
  return next;
}
