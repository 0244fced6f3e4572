// Messages to and from Python: two lengths, a JSON header, then bytes. Both sides block.

import { readSync, writeSync } from 'node:fs';

function transfer(move, descriptor, bytes) {
  for (let done = 0; done < bytes.length; ) {
    let count = 0;
    try {
      count = move(descriptor, bytes, done, bytes.length - done);
    } catch (error) {
      if (error.code === 'EAGAIN' || error.code === 'EINTR') continue;
    }
    if (!count) process.exit(0); // the parent has gone
    done += count;
  }
  return bytes;
}

// Not from the shared pool, so that the bytes are aligned for any typed array.
const read = (size) => transfer(readSync, 0, Buffer.allocUnsafeSlow(size));

export function receive() {
  const sizes = read(8);
  const header = JSON.parse(read(sizes.readUInt32LE(0)));
  return [header, read(sizes.readUInt32LE(4))];
}

export function send(header, bytes) {
  const text = Buffer.from(JSON.stringify(header));
  const sizes = Buffer.alloc(8);
  sizes.writeUInt32LE(text.length, 0);
  sizes.writeUInt32LE(bytes.length, 4);
  transfer(writeSync, 1, Buffer.concat([sizes, text, bytes]));
}
