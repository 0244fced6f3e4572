// Small corrections to rp2040js's timer, ring oscillator, reset flags, SIO and SPI.

import { CYCLES_PER_US } from './clock.mjs';

// A real board's 32-bit microseconds wrap after 72 minutes: meet that in every test.
const FIRST_WRAP_US = 1_500_000;
const RANDOM_BIT = 0x1c, CHIP_RESET = 0x08, HAD_POWER_ON_RESET = 1 << 8;
const FIFO_STATUS = 0x50, FIFO_READ = 0x58, FIFO_HAS_WORD_AND_ROOM = 3;

export function startTimerNearItsWrap(mcu) {
  const { clock } = mcu;
  const boot = clock.now;
  // Whole microseconds, or rp2040js rings an alarm just before the count reaches it.
  mcu.peripherals[0x40054].clock = {
    get nanos() {
      return (Math.floor((clock.now - boot) / CYCLES_PER_US) + 2 ** 32 - FIRST_WRAP_US) * 1000;
    },
  };
}

export function addMissingRegisters(mcu) {
  const allSet = 0xffffffff; // what rp2040js gives for a register that it lacks
  mcu.peripherals[0x40060].readUint32 = (offset) =>
    offset === RANDOM_BIT ? Number(Math.random() < 0.5) : allSet;
  mcu.peripherals[0x40064].readUint32 = (offset) =>
    offset === CHIP_RESET ? HAD_POWER_ON_RESET : allSet;
  // There is no second core, but a soft reset waits for the 0 that it sends when it restarts.
  const readSio = mcu.sio.readUint32.bind(mcu.sio);
  mcu.sio.readUint32 = (offset) =>
    offset === FIFO_STATUS ? FIFO_HAS_WORD_AND_ROOM : offset === FIFO_READ ? 0 : readSio(offset);
}

// Returns the function that answers a word, which then arrives after its time on the wire.
export function attachSpi(mcu, block, onWord) {
  const spi = mcu.spi[block];
  let answer = 0;
  const arrival = mcu.clock.createAlarm(() => spi.completeTransmit(answer));
  // Not rp2040js's spiMode, which has modes 2 and 3 the wrong way round.
  spi.onTransmit = (word) =>
    onWord(word, ((spi.control0 >> 5) & 2) | ((spi.control0 >> 7) & 1), spi.clockFrequency);
  return (word) => {
    answer = word;
    arrival.schedule((1e9 * spi.dataBits) / (spi.clockFrequency || mcu.clkPeri));
  };
}
