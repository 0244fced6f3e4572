// Runs every 16-bit opcode through the emulator's short cut and through rp2040js, from seeded random
// states, and prints how many it took and where the two differ.
//
//     node rp2040_thumb.mjs FOLDER_OF_RP2040JS

import { RP2040 } from '../neurorelay/emulator/rp2040/js/library.mjs';
import { runThumb, shareMemory } from '../neurorelay/emulator/rp2040/js/thumb.mjs';

const RAM = 0x20000000, USED_BYTES = 2048, CODE = 0x10000100;
const EXTREMES = [0, 1, 31, 32, 0x7fffffff, 0x80000000, 0xffffffff];

let seed = 1;
const random = () => (seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0);
const below = (limit) => (random() >>> 8) % limit;
const address = () => RAM + 256 + 4 * below(64);
const kinds = [random, address, () => below(40), () => EXTREMES[below(EXTREMES.length)]];

const [quick, slow] = [new RP2040(), new RP2040()];
shareMemory(quick);
quick.flash.fill(0xff);
for (let i = 0; i < USED_BYTES; i++) quick.sram[i] = slow.sram[i] = quick.flash[i] = slow.flash[i] = below(256);
const state = ({ core }, cycles) => String([...core.registers, core.APSR, cycles]);
const ram = (mcu) => Buffer.from(mcu.sram.buffer, 0, USED_BYTES);

// rp2040js adds the carry to an operand first in ADCS and SBCS, and so misjudges overflow at 2**31.
function correctOverflow(core, opcode, registers, flags) {
  const [a, b, carry] = [registers[opcode & 7] | 0, registers[(opcode >> 3) & 7] | 0, (flags >> 29) & 1];
  const exact = { 0x105: a + b + carry, 0x106: a - b - 1 + carry }[opcode >> 6];
  if (exact !== undefined) core.V = exact !== (exact | 0);
}

let taken = 0;
const differing = new Set();
for (let opcode = 0; opcode < 0x10000; opcode++) {
  // More states for the arithmetic, where the flags have corners.
  for (let turn = 0; turn < (opcode >> 10 === 0x10 ? 100 : 4); turn++) {
    const registers = Array.from({ length: 16 }, () => kinds[below(kinds.length)]());
    [registers[13], registers[15]] = [address(), CODE + 2 * below(2)];
    const [flags, second] = [random(), random() >>> 16];
    for (const mcu of [quick, slow]) {
      mcu.core.registers.set(registers);
      mcu.core.APSR = flags;
      mcu.flash16.set([opcode, second], (registers[15] & 0xffff) / 2);
    }
    const cycles = runThumb(quick.core, 1);
    const slowCycles = cycles && slow.core.executeInstruction();
    if (cycles) correctOverflow(slow.core, opcode, registers, flags);
    taken += cycles > 0;
    if (state(quick, cycles) !== state(slow, slowCycles) || !ram(quick).equals(ram(slow))) {
      differing.add(opcode.toString(16));
      ram(slow).copy(ram(quick));
    }
  }
}
console.log(JSON.stringify({ taken, differing: [...differing] }));
