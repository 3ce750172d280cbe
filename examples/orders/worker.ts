import { createService } from 'millrace';
import { addHandlers } from './handlers.js';

const app = createService({ name: 'orders' });
addHandlers(app, console.log);

await app.start();
console.log('worker ready');
await app.run();
