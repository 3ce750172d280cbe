import { ConfigError } from '../errors.js';

/** The error for a missing object that may not be made. `what` is its kind and its exact name. */
export function notProvisioned(broker: string, what: string): ConfigError {
  return new ConfigError(`Missing on ${broker}`, [
    `the ${what} does not exist, and provision is false: create it, or run app.provision()`,
  ]);
}

/** The error for a publish to one group that does not exist. */
export function noSuchGroup(topic: string, group: string): ConfigError {
  return new ConfigError(`Cannot publish to a group of ${JSON.stringify(topic)}`, [
    `it has no group ${JSON.stringify(group)}: start or provision its handler first`,
  ]);
}
