//! The folders of nats-server, in memory.

use std::collections::{BTreeMap, BTreeSet};

use highway::{HighwayHash, HighwayHasher, Key};
use nats_core::disk::{Disk, DiskError, FileName};
use nats_core::parts::{FolderEntry, Subfolders};
use nats_core::testing::TestDisk;
use sha2::{Digest, Sha256};

/// The contents of each file by its path.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Files(BTreeMap<String, Vec<u8>>);

impl Files {
    pub(super) fn parse(mut input: &[u8]) -> Self {
        let mut files = BTreeMap::new();
        while let Some(end) = input.iter().position(|&byte| byte == b'\n')
            && let Some((len, rest)) = input[end + 1..].split_first_chunk()
        {
            let (contents, rest) = rest.split_at(rest.len().min(u32::from_le_bytes(*len) as usize));
            files.insert(String::from_utf8_lossy(&input[..end]).into(), contents.into());
            input = rest;
        }
        Self(files)
    }

    pub(super) fn has_key(&self) -> bool {
        self.0.keys().any(|path| path.ends_with(".key"))
    }

    /// Lets a change to a plain block, an index or a snapshot reach the code behind the checksum.
    pub(super) fn with_checksums_repaired(&self) -> Self {
        let mut repaired = self.clone();
        for (path, contents) in &mut repaired.0 {
            let [file, folder, name, ..] = path.rsplit('/').collect::<Vec<_>>()[..] else {
                continue;
            };
            if let Some(number) = file.strip_suffix(".blk") {
                let mut rest = &mut contents[..];
                while repair_record(&mut rest, &format!("{name}-{number}")).is_some() {}
            } else if (file == "index.db" || folder == "snapshots")
                && let Some((body, sum)) = contents.split_last_chunk_mut()
            {
                *sum = checksum(name, &[body]);
            }
        }
        repaired
    }
}

fn checksum(name: &str, parts: &[&[u8]]) -> [u8; 8] {
    let digest = Sha256::digest(name);
    let key = std::array::from_fn(|at| u64::from_le_bytes(digest.as_chunks().0[at]));
    HighwayHasher::new(Key(key)).hash64(&parts.concat()).to_le_bytes()
}

/// Repairs the first record of `block`, and moves past it.
fn repair_record(block: &mut &mut [u8], name: &str) -> Option<()> {
    let flagged_len = u32::from_le_bytes(*block.first_chunk()?);
    let record = block.split_off_mut(..(flagged_len & !(1 << 31)) as usize)?;
    let (body, sum) = record.split_last_chunk_mut()?;
    let subject_end = 22 + usize::from(u16::from_le_bytes(*body.get(20..)?.first_chunk()?));
    let rest = body.get(subject_end + 4 * (flagged_len >> 31) as usize..)?;
    *sum = checksum(name, &[&body[4..20], &body[22..subject_end], rest]);
    Some(())
}

impl Subfolders for Files {
    fn list(&self, path: &str) -> Result<Vec<FolderEntry>, String> {
        let (prefix, mut seen) = (format!("{path}/"), BTreeSet::new());
        let entries = self.0.iter().filter_map(|(path, contents)| {
            let rest = path.strip_prefix(prefix.trim_start_matches('/'))?;
            let name =
                rest.split('/').next().filter(|&name| !name.is_empty() && seen.insert(name))?;
            let size = contents.len() as u64;
            Some(FolderEntry { name: name.into(), is_folder: name != rest, size, modified: 0 })
        });
        Ok(entries.collect())
    }

    fn read(&self, path: &str, _: usize) -> Result<Option<Vec<u8>>, String> {
        Ok(self.0.get(path).cloned())
    }
}

#[derive(Debug)]
pub(super) struct DiskWithFiles<'a>(pub(super) &'a TestDisk, pub(super) &'a Files);

impl Disk for DiskWithFiles<'_> {
    fn list(&self) -> Result<Vec<FileName>, DiskError> {
        self.0.list()
    }

    fn size(&self, file: FileName) -> Result<u64, DiskError> {
        self.0.size(file)
    }

    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        self.0.read(file, offset, buffer)
    }

    fn create(&self, file: FileName) -> Result<(), DiskError> {
        self.0.create(file)
    }

    fn write(&self, file: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        self.0.write(file, offset, bytes)
    }

    fn allocate(&self, file: FileName, from: u64, to: u64) -> Result<(), DiskError> {
        self.0.allocate(file, from, to)
    }

    fn sync(&self, file: FileName) -> Result<(), DiskError> {
        self.0.sync(file)
    }

    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        self.0.rename(from, to)
    }

    fn remove(&self, file: FileName) -> Result<(), DiskError> {
        self.0.remove(file)
    }

    fn sync_folder(&self) -> Result<(), DiskError> {
        self.0.sync_folder()
    }

    fn subfolders(&self) -> Option<&dyn Subfolders> {
        Some(self.1)
    }
}
