/** A value that is at hand, or one that is yet to come. */
export type Awaitable<T> = T | Promise<T>;

/** Like `then`, but with no turn of the event loop when the value is at hand. */
export function andThen<T, U>(value: Awaitable<T>, use: (value: T) => Awaitable<U>): Awaitable<U> {
  return value instanceof Promise ? value.then(use) : use(value);
}
