// The computer's side of the USB serial port. rp2040js enumerates the device; this moves the data,
// so that a packet waits in the device while nobody reads, and none is sent while nobody writes.

import { USBCDC } from './library.mjs';

const BUFFER_CONTROL = 0x80, AVAILABLE = 1 << 10, FULL = 1 << 15, LENGTH = 0x3ff;
const DOUBLE_BUFFERED = 1 << 30, PACKET_BYTES = 64;
const SOF_RD = 0x48, SOF_INTERRUPT = 1 << 17;
const FRAME_NANOS = 1e6;
const DTR_AND_RTS = 3;

export class UsbHost {
  constructor(mcu) {
    this.mcu = mcu;
    this.usb = mcu.usbCtrl;
    this.cdc = new USBCDC(this.usb);
    this.enumerated = this.open = this.reading = this.toldOpen = false;
    this.toDevice = Buffer.alloc(0);
    this.fromDevice = [];
    this.room = 0; // in the packet that the device is ready to take
    this.takeOverEndpoints();
    this.sendFrames();
  }

  takeOverEndpoints() {
    const { usb, cdc } = this;
    const setControlLines = cdc.cdcSetControlLineState.bind(cdc);
    this.tellOpen = () => setControlLines((this.toldOpen = this.open) ? DTR_AND_RTS : 0);
    cdc.cdcSetControlLineState = this.tellOpen;
    cdc.onDeviceConnected = () => (this.enumerated = true);
    usb.onEndpointRead = (endpoint, size) => {
      if (endpoint !== cdc.outEndpoint) return;
      this.room = size;
      this.write();
    };
    const memoryWritten = usb.DPRAMUpdated.bind(usb);
    usb.DPRAMUpdated = (offset, value) => {
      if (offset === BUFFER_CONTROL + 8 * cdc.inEndpoint) this.read();
      else memoryWritten(offset, value);
    };
  }

  // TinyUSB times some of its work by the start of each frame.
  sendFrames() {
    const { usb } = this;
    const readRegister = usb.readUint32.bind(usb);
    usb.readUint32 = (offset) => {
      if (offset === SOF_RD) {
        usb.intRaw &= ~SOF_INTERRUPT;
        usb.checkInterrupts();
      }
      return readRegister(offset);
    };
    const frame = this.mcu.clock.createAlarm(() => {
      frame.schedule(FRAME_NANOS);
      if (!this.enumerated) return;
      usb.sofFrameNumber++;
      usb.intRaw |= SOF_INTERRUPT;
      usb.checkInterrupts();
      if (this.open !== this.toldOpen) this.tellOpen();
      else this.write();
    });
    frame.schedule(FRAME_NANOS);
  }

  update(open, reading, bytes) {
    this.open = open;
    this.reading = reading;
    if (bytes.length) this.toDevice = Buffer.concat([this.toDevice, bytes]);
    if (!this.enumerated) return;
    this.write();
    this.read();
  }

  take() {
    return Buffer.concat(this.fromDevice.splice(0));
  }

  write() {
    if (!this.room || !this.toDevice.length || !this.enumerated || this.open !== this.toldOpen) return;
    this.usb.endpointReadDone(this.cdc.outEndpoint, this.toDevice.subarray(0, this.room));
    this.toDevice = this.toDevice.subarray(this.room);
    this.room = 0;
  }

  read() {
    const { usb, mcu } = this;
    const endpoint = this.cdc.inEndpoint;
    const register = BUFFER_CONTROL + 8 * endpoint;
    if (!this.reading || !(mcu.usbDPRAMView.getUint16(register, true) & AVAILABLE)) return;
    const buffers = usb.readEndpointControlReg(endpoint, false) & DOUBLE_BUFFERED ? 2 : 1;
    for (let half = 0; half < buffers; half++) {
      const control = mcu.usbDPRAMView.getUint16(register + 2 * half, true);
      if (!(control & AVAILABLE)) break;
      const start = usb.getEndpointBufferOffset(endpoint, false) + half * PACKET_BYTES;
      this.fromDevice.push(mcu.usbDPRAM.slice(start, start + (control & LENGTH)));
      mcu.usbDPRAMView.setUint16(register + 2 * half, control & ~(AVAILABLE | FULL), true);
    }
    usb.indicateBufferReady(endpoint, false);
  }
}
