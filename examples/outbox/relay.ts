// A service with the producers' name and no handlers publishes what they commit.
import { createService } from 'millrace';

const app = createService({ name: 'savings' });

await app.start();
console.log('relay ready');
await app.run();
