//! Makes up microcode updates in the vendors' formats. No processor would take them.

fn bytes(words: impl IntoIterator<Item = u32>) -> Vec<u8> {
    words.into_iter().flat_map(u32::to_le_bytes).collect()
}

fn negated_sum(words: &[u32]) -> u32 {
    words.iter().fold(0, |sum: u32, &word| sum.wrapping_sub(word))
}

/// One of Intel's updates. Each target is a signature and a mask of platform IDs. Its data begins
/// with its revision.
pub fn intel(revision: u32, targets: &[(u32, u32)]) -> Vec<u8> {
    const DATA_WORDS: usize = 64;
    let ((signature, platforms), further) = (targets[0], &targets[1..]);
    let mut table = Vec::new();
    if !further.is_empty() {
        table = vec![further.len() as u32, 0, 0, 0, 0];
        table.extend(further.iter().flat_map(|&(signature, platforms)| [signature, platforms, 0]));
        table[1] = negated_sum(&table);
    }
    let (data, total) = (4 * DATA_WORDS as u32, 4 * (12 + DATA_WORDS + table.len()) as u32);
    let mut words =
        vec![1, revision, 0x0101_2025, signature, 0, 1, platforms, data, total, 0, 0, 0];
    words.extend([revision; DATA_WORDS]);
    words[4] = negated_sum(&words);
    bytes(words.into_iter().chain(table))
}

/// One of AMD's containers. Each patch is a signature, a revision, and the least revision that it
/// can follow or 0.
pub fn amd(patches: &[(u32, u32, u32)]) -> Vec<u8> {
    let id = |signature: u32| signature >> 8 & 0xff00 | signature & 0xff;
    let mut words = vec![0x0041_4d44, 0, 16 * (patches.len() as u32 + 1)];
    words.extend(patches.iter().flat_map(|&(signature, ..)| [signature, 0, 0, id(signature)]));
    words.extend([0; 4]);
    for &(signature, revision, least) in patches {
        words.extend([1, 64, 0x0101_2025, revision, 0x8004, least, 0, 0, id(signature)]);
        words.extend([0; 9]);
    }
    bytes(words)
}
