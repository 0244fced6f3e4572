// Runs the processor a stretch at a time.

const SEV = 0xbf40;

export class Cpu {
  // `meet` brings the peripherals up to a cycle, before the processor touches one.
  constructor(mcu, meet) {
    this.core = mcu.core;
    this.cycle = mcu.clock.now;
    this.limit = 0;
    for (const name of ['readUint32', 'readUint16', 'readUint8', 'writeUint32', 'writeUint16', 'writeUint8']) {
      this.core[name] = (address, value) => {
        if (address >>> 30) meet(this.cycle);
        return mcu[name](address, value);
      };
    }
    this.mcu = mcu;
  }

  run(limit) {
    const { core } = this;
    this.limit = limit;
    while (this.cycle < this.limit && !core.waiting) {
      if (this.mcu.readUint16(core.PC & ~1) === SEV) core.eventRegistered = true;
      const cycles = core.executeInstruction();
      this.cycle += cycles;
    }
  }
}
