// rp2040js lies in the user's cache, out of reach of a plain import: its folder is an argument.

import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const entry = pathToFileURL(join(process.argv[2], 'dist', 'esm', 'index.js'));

export const { BasePeripheral, RP2040, USBCDC } = await import(entry);
