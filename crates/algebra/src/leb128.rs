//! Unsigned numbers in LEB128, in their shortest form.

#[inline]
pub fn write(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Takes a number off the front of `bytes`. `None` for bytes that [`write()`] does not produce.
#[inline]
pub fn read(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            let padded = byte == 0 && shift > 0;
            let overflows = shift == 63 && byte > 1;
            return (!padded && !overflows).then_some(number);
        }
    }
    None
}
