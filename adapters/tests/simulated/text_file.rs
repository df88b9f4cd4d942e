use probbbc_adapters::read_text;
use tempfile::NamedTempFile;

fn read(bytes: &[u8]) -> Result<String, String> {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read_text(file.path()).map_err(|error| error.to_string())
}

#[test]
fn every_encoding_and_line_end_gives_the_same_text() {
    let clean = "café\n\n🦀\n";
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r", "\r\r\n"] {
            let text = mark.to_owned() + &clean.replace('\n', line_end);
            let mut files = vec![text.clone().into_bytes(), format!("{text}\u{1a}").into_bytes()];
            for unit in [u16::to_le_bytes, u16::to_be_bytes] {
                files.push(text.encode_utf16().flat_map(unit).collect());
            }
            for unit in [u32::to_le_bytes, u32::to_be_bytes].into_iter().filter(|_| !mark.is_empty()) {
                files.push(text.chars().map(u32::from).flat_map(unit).collect());
            }
            for bytes in files {
                assert_eq!(read(&bytes).unwrap(), clean, "{bytes:?}");
            }
        }
    }
}

#[test]
fn what_is_not_unicode_is_refused_with_its_line() {
    for bytes in [&b"one\r\ncaf\xe9"[..], b"one\ntw\0o", b"\xff\xfea\0\n\0b", b"\xff\xfea\0\n\0\0\xd8b\0"] {
        let message = read(bytes).unwrap_err();
        assert!(message.ends_with("line 2 is not Unicode text; save the file as UTF-8"), "{message}");
    }
}

#[test]
fn a_file_past_the_limit_is_refused() {
    let file = NamedTempFile::new().unwrap();
    file.as_file().set_len(1 << 30).unwrap();
    assert!(read_text(file.path()).unwrap_err().to_string().contains("limit of 32 MiB"));
}
