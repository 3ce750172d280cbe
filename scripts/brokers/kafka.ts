import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Broker, BrokerKind } from './broker.js';
import { freePort, Server } from './server.js';
import { aptInstall, findProgram, runCommand, TOOLS } from './system.js';

const VERSION = process.env.MILLRACE_TEST_KAFKA_VERSION ?? '4.4.0';
const HOME = join(TOOLS, `kafka-${VERSION}`);
const LIBS = join(HOME, 'libs');
const STARTED = 'Kafka Server started';

const POM = `<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>millrace</groupId><artifactId>kafka</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>${VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
`;

/** A JVM that starts fast and stays small. It logs warnings, and the line that says it is up. */
const JAVA = [
  ...['-Xmx768m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-XX:-UsePerfData'],
  '-Djava.net.preferIPv4Stack=true',
  '-Dorg.slf4j.simpleLogger.defaultLogLevel=warn',
  '-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info',
  ...['-cp', join(LIBS, '*')],
];

const ONE_SMALL_NODE = {
  'process.roles': 'broker,controller',
  'node.id': 1,
  'controller.listener.names': 'CONTROLLER',
  'inter.broker.listener.name': 'PLAINTEXT',
  'offsets.topic.replication.factor': 1,
  'offsets.topic.num.partitions': 1,
  'transaction.state.log.replication.factor': 1,
  'transaction.state.log.min.isr': 1,
  'transaction.state.log.num.partitions': 1,
  'group.initial.rebalance.delay.ms': 0,
  'group.min.session.timeout.ms': 1000,
  'log.index.size.max.bytes': 65_536,
  'log.cleaner.dedupe.buffer.size': 4_194_304,
  'num.network.threads': 2,
  'num.io.threads': 4,
  'num.recovery.threads.per.data.dir': 8,
  // A killed node can register again only once its old session has run out.
  'broker.session.timeout.ms': 4000,
  'broker.heartbeat.interval.ms': 500,
};

/** What a node has besides its plain listener. */
export interface KafkaSetup {
  /** More listeners, each named after its security protocol, such as `SASL_SSL`. */
  readonly listeners?: readonly string[];
  readonly config?: Readonly<Record<string, string | number>>;
  /** More arguments for formatting the storage, such as `--add-scram`. */
  readonly format?: readonly string[];
}

/** A running Kafka node. */
export interface KafkaBroker extends Broker {
  /** By listener. */
  readonly ports: Readonly<Record<string, number>>;
  readonly server: Server;
}

/** Starts one KRaft node that is both broker and controller. */
export async function startKafka(dir: string, setup: KafkaSetup = {}): Promise<KafkaBroker> {
  const open = ['PLAINTEXT', ...(setup.listeners ?? [])];
  const ports: Record<string, number> = {};
  for (const name of [...open, 'CONTROLLER']) ports[name] = await freePort();
  const addresses = (names: string[]): string =>
    names.map((name) => `${name}://127.0.0.1:${ports[name]}`).join();
  const config = {
    ...ONE_SMALL_NODE,
    'log.dirs': join(dir, 'data'),
    listeners: addresses([...open, 'CONTROLLER']),
    'advertised.listeners': addresses(open),
    'listener.security.protocol.map': `CONTROLLER:PLAINTEXT,${open.map((n) => `${n}:${n}`)}`,
    'controller.quorum.voters': `1@127.0.0.1:${ports.CONTROLLER}`,
    ...setup.config,
  };
  const [file, log] = [join(dir, 'server.properties'), join(dir, 'kafka.log')];
  mkdirSync(dir, { recursive: true });
  const lines = Object.entries(config).map(([name, value]) => `${name}=${value}\n`);
  writeFileSync(file, lines.join(''));
  const id = `--cluster-id=${randomBytes(16).toString('base64url')}`;
  const format = ['kafka.tools.StorageTool', 'format', id, '-c', file, ...(setup.format ?? [])];
  await promisify(execFile)('java', [...JAVA, ...format], { timeout: 120_000 });

  let starts = 0;
  const server = new Server({
    command: 'java',
    args: [...JAVA, 'kafka.Kafka', file],
    cwd: dir,
    log,
    // The ports open long before the node serves, and the log is kept across restarts.
    async isReady() {
      const before = starts;
      starts = readFileSync(log, 'utf8').split(STARTED).length - 1;
      return starts > before;
    },
  });
  await server.start();
  const url = `kafka://127.0.0.1:${ports.PLAINTEXT}`;
  return { url, ports, server, restart: () => server.restart(), stop: () => server.stop() };
}

export const kafka: BrokerKind<KafkaBroker> = {
  name: 'kafka',
  isInstalled: () => findProgram('java') !== undefined && existsSync(LIBS),
  async install() {
    if (!findProgram('java') || !findProgram('mvn')) aptInstall('openjdk-17-jre-headless', 'maven');
    rmSync(HOME, { recursive: true, force: true });
    mkdirSync(HOME, { recursive: true });
    writeFileSync(join(HOME, 'pom.xml'), POM);
    const goal = 'org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies';
    runCommand('mvn', ['-q', '-B', goal, '-DoutputDirectory=partial'], HOME);
    renameSync(join(HOME, 'partial'), LIBS);
  },
  start: (dir) => startKafka(dir),
};
