// Runs the processor a stretch at a time.

import { runThumb } from './thumb.mjs';

const SEV = 0xbf40;

export class Cpu {
  // `meet` brings the peripherals up to a cycle, before the processor touches one.
  constructor(mcu, meet) {
    const { core } = mcu;
    this.core = core;
    this.cycle = mcu.clock.now;
    this.limit = 0;
    const reach = (address) => address >>> 30 && meet(this.cycle);
    core.readUint32 = (address) => (reach(address), mcu.readUint32(address));
    core.readUint16 = (address) => (reach(address), mcu.readUint16(address));
    core.readUint8 = (address) => (reach(address), mcu.readUint8(address));
    core.writeUint32 = (address, value) => (reach(address), mcu.writeUint32(address, value));
    core.writeUint16 = (address, value) => (reach(address), mcu.writeUint16(address, value));
    core.writeUint8 = (address, value) => (reach(address), mcu.writeUint8(address, value));
  }

  run(limit) {
    const { core } = this;
    this.limit = limit;
    while (this.cycle < this.limit && !core.waiting) {
      if (core.interruptsUpdated) core.checkForInterrupts();
      this.cycle += runThumb(core, (this.limit - this.cycle) | 0);
      if (this.cycle >= this.limit) break;
      if (core.readUint16(core.PC) === SEV) core.eventRegistered = true; // rp2040js ignores it
      const cycles = core.executeInstruction(); // which may add to this.cycle
      this.cycle += cycles;
    }
  }
}
