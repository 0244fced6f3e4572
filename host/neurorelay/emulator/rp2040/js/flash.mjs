// The flash chip: erasing and programming, trapped at the boot ROM's routines, and its two ids.

import { CYCLES_PER_US } from './clock.mjs';

export const FLASH_BYTES = 2 << 20;

const SECTOR_BYTES = 4096, PAGE_BYTES = 256;
const SECTOR_ERASE_US = 45000, PAGE_PROGRAM_US = 400; // typical of a W25Q16JV
const ROM_TABLE_POINTER = 0x14, BKPT = 0xbe00, RETURN = 0x4770;
const ERASE = 1, PROGRAM = 2;
const SS_CONTROL = 0x0c, FORCED_LOW = 2;
const SSI_STATUS = 0x28, SSI_DATA = 0x60, TX_HAS_ROOM = 0x06, RX_HAS_DATA = 0x08;
const JEDEC_ID = 0x9f, UNIQUE_ID = 0x4b;

function replaceRoutine(mcu, name, code) {
  const rom = new Uint16Array(mcu.bootrom.buffer, mcu.bootrom.byteOffset);
  const key = name.charCodeAt(0) | (name.charCodeAt(1) << 8);
  let entry = rom[ROM_TABLE_POINTER / 2] / 2;
  while (rom[entry] && rom[entry] !== key) entry += 2;
  rom.set(code, rom[entry + 1] >> 1);
}

// Returns a handler for BKPT, which gives the cycles that the operation takes, or 0 if it is none.
export function trapWrites(mcu) {
  replaceRoutine(mcu, 'RE', [BKPT | ERASE, RETURN]);
  replaceRoutine(mcu, 'RP', [BKPT | PROGRAM, RETURN]);
  for (const name of ['IF', 'EX', 'FC', 'CX']) replaceRoutine(mcu, name, [RETURN]);
  return (code) => {
    const [offset, second, third] = mcu.core.registers;
    if (mcu.core.PC >= mcu.bootrom.byteLength) return 0;
    if (code === ERASE) {
      mcu.flash.fill(0xff, offset, offset + second);
      return (second / SECTOR_BYTES) * SECTOR_ERASE_US * CYCLES_PER_US;
    }
    if (code !== PROGRAM) return 0;
    for (let i = 0; i < third; i++) mcu.flash[offset + i] &= mcu.readUint8(second + i);
    return Math.ceil(third / PAGE_BYTES) * PAGE_PROGRAM_US * CYCLES_PER_US;
  };
}

// The SDK sends a command by forcing chip select low and writing bytes to the SSI.
export function answerCommands(mcu, uniqueId) {
  const answers = { [JEDEC_ID]: [0, 0xef, 0x40, 0x15], [UNIQUE_ID]: [0, 0, 0, 0, 0, ...uniqueId] };
  const ssi = mcu.peripherals[0x18000];
  const qspi = mcu.peripherals[0x40018];
  const [read, write] = [ssi.readUint32.bind(ssi), ssi.writeUint32.bind(ssi)];
  let control = 0, sent = [], received = [];
  const selected = () => ((control >> 8) & 3) === FORCED_LOW;
  qspi.readUint32 = (offset) => (offset === SS_CONTROL ? control : 0);
  qspi.writeUint32 = (offset, value) => {
    if (offset === SS_CONTROL) [control, sent, received] = [value, [], []];
  };
  ssi.readUint32 = (offset) => {
    if (selected() && offset === SSI_STATUS) return TX_HAS_ROOM | (received.length ? RX_HAS_DATA : 0);
    return selected() && offset === SSI_DATA ? (received.shift() ?? 0) : read(offset);
  };
  ssi.writeUint32 = (offset, value) => {
    if (!selected() || offset !== SSI_DATA) return write(offset, value);
    sent.push(value & 0xff);
    received.push(answers[sent[0]]?.[sent.length - 1] ?? 0);
  };
}
