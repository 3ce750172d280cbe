interface Watch {
  readonly actions: Set<() => void>;
  readonly listener: () => void;
}

const watched = new WeakMap<AbortSignal, Watch>();

/**
 * Calls `action` when the signal aborts, and gives its cancel. All actions of a signal share one
 * listener, since Node warns of a leak at the eleventh.
 */
export function onAbort(signal: AbortSignal, action: () => void): () => void {
  const { actions, listener } = watched.get(signal) ?? watch(signal);
  actions.add(action);
  return () => {
    if (!actions.delete(action) || actions.size > 0) return;
    watched.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}

function watch(signal: AbortSignal): Watch {
  const actions = new Set<() => void>();
  const listener = (): void => {
    for (const action of actions) action();
  };
  signal.addEventListener('abort', listener);
  watched.set(signal, { actions, listener });
  return { actions, listener };
}
