// The chip's coming edges, which Python sends ahead: a cycle and the levels of all its wires, each.

export class Waveform {
  constructor(pins, wires) {
    this.pins = pins;
    this.wires = wires;
    this.cycles = new Float64Array(0);
    this.levels = new Int32Array(0);
    this.index = 0;
    this.due = Infinity;
  }

  extend(bytes, count) {
    if (!count) return;
    const join = (Type, old, offset) => {
      const joined = new Type(old.length - this.index + count);
      joined.set(old.subarray(this.index));
      joined.set(new Type(bytes.buffer, offset, count), joined.length - count);
      return joined;
    };
    this.cycles = join(Float64Array, this.cycles, 0);
    this.levels = join(Int32Array, this.levels, 8 * count);
    this.index = 0;
    this.due = this.cycles[0];
  }

  rest() {
    this.index = this.cycles.length;
    this.due = Infinity;
    this.pins.setOutside(this.wires, 0);
  }

  step() {
    this.pins.setOutside(this.wires, this.levels[this.index++]);
    this.due = this.index < this.cycles.length ? this.cycles[this.index] : Infinity;
  }
}
