/** A broker that is running on loopback. */
export interface Broker {
  /** Its Millrace URL. */
  readonly url: string;
  /** Kills it and starts it again, on the same port and with its data. */
  restart(): Promise<void>;
  stop(): Promise<void>;
}

/** How one kind of broker is installed and started without Docker. */
export interface BrokerKind<Started extends Broker = Broker> {
  /** The name of its adapter's folder. */
  readonly name: string;
  isInstalled(): boolean;
  /** Gets what is missing. It may install system packages, so it runs only when asked. */
  install(): Promise<void>;
  /** Starts it on free loopback ports, with its data and logs in `dir`. Resolves once it answers. */
  start(dir: string): Promise<Started>;
}
