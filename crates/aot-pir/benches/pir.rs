//! Times the server and the client in the short format: `cargo bench -p aot-pir [-- WORD…]`.
//!
//! Only rows whose names contain all the words are run. Every timed answer is decoded and checked.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use aot_pir::{
    Database, EvaluationKey, Format, Kernel, MAX_BATCH, MAX_WINDOW, Part, RECORD_BYTES, RecordSource,
    SecretKey, Window, answer_batch,
};
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

const TIME_PER_ROW: Duration = Duration::from_millis(700);
const MIN_RUNS: usize = 9;
const STRIPE: Window = Window { first: 3, stride: 8, len: 16_384 };

fn main() -> io::Result<()> {
    let bench = Bench::new()?;
    println!("{:<36} {:>12} {:>12}", "", "median µs", "fastest µs");
    bench.client();
    for kernel in Kernel::available() {
        bench.server(kernel);
    }
    bench.threads();
    bench.contended_append();
    Ok(())
}

struct Bench {
    words: Vec<String>,
    secret: SecretKey,
    key: EvaluationKey,
    log: FileLog,
}

impl Bench {
    fn new() -> io::Result<Self> {
        let secret = SecretKey::generate_for(Format::Short, &mut rand::rng());
        let key = EvaluationKey::from_bytes(&secret.evaluation_key(&mut rand::rng())).unwrap();
        let words = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
        Ok(Self { words, secret, key, log: FileLog::new(STRIPE.stride * STRIPE.len as u64)? })
    }

    fn client(&self) {
        let rng = &mut rand::rng();
        let key = self.secret.evaluation_key(rng);
        let query = self.secret.query(1, 0, rng).unwrap();
        let answer = Database::new(0).answer(&self.key, newest(1), &query, &self.log).unwrap();
        self.row("client key", || {
            timed(|| SecretKey::generate_for(Format::Short, rng).evaluation_key(rng)).0
        });
        self.row("client query", || timed(|| self.secret.query(MAX_WINDOW, 5, rng)).0);
        self.row("client decode", || timed(|| self.secret.decode(&answer)).0);
        self.row("server key parsing", || timed(|| EvaluationKey::from_bytes(&key)).0);
    }

    fn server(&self, kernel: Kernel) {
        let name = kernel.name();
        for len in [1, 16, 64, 256, 1024, 4096, 16_384, MAX_WINDOW] {
            let row = format!("{name} ring {len}");
            if self.wants(&row) {
                let database = filled(len, kernel);
                self.row(&row, || self.transfer(&database, newest(len)));
            }
            let row = format!("{name} batch {len}");
            if self.wants(&row) {
                let database = filled(len, kernel);
                self.row(&row, || self.batch(&database, newest(len), MAX_BATCH));
            }
        }

        let empty = Database::with_kernel(0, kernel);
        self.row(&format!("{name} striped file {}", STRIPE.len), || self.transfer(&empty, STRIPE));

        // Batches, so that the occasional fault on a fresh huge page is averaged in rather than hidden.
        const BATCH: u64 = 2048;
        let record = record_at(0);
        self.row(&format!("{name} append"), || {
            let database = Database::with_kernel(MAX_WINDOW, kernel);
            timed(|| (0..BATCH).for_each(|position| database.append(position, &record))).0 / BATCH as u32
        });
    }

    /// Wall time for each answer with one thread and with two, measured in turns.
    fn threads(&self) {
        for len in [4096, 16_384, MAX_WINDOW] {
            let row = format!("two threads {len}");
            if !self.wants(&row) {
                continue;
            }
            let database = filled(len, Kernel::available().next().unwrap());
            let work = || (0..4 * MAX_WINDOW / len).for_each(|_| _ = self.transfer(&database, newest(len)));
            let together = || {
                std::thread::scope(|scope| {
                    scope.spawn(work);
                    work();
                })
            };
            let mut gains: Vec<_> =
                (0..MIN_RUNS).map(|_| 2.0 * timed(work).0.div_duration_f64(timed(together).0)).collect();
            gains.sort_by(f64::total_cmp);
            println!("{row:<36} {:>11.2}× the answers of one", gains[MIN_RUNS / 2]);
        }
    }

    /// Single appends, a millisecond apart, to the one segment that another thread keeps scanning.
    fn contended_append(&self) {
        let row = "append during answers";
        if !self.wants(row) {
            return;
        }
        let window = newest(512);
        let database = filled(window.len, Kernel::available().next().unwrap());
        let done = AtomicBool::new(false);
        let mut times: Vec<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    self.transfer(&database, window);
                }
            });
            let append = |position| {
                std::thread::sleep(Duration::from_millis(1));
                let record = record_at(position);
                timed(|| database.append(position, &record)).0
            };
            let times = (window.first..).take(window.len).cycle().take(1000).map(append).collect();
            done.store(true, Ordering::Relaxed);
            times
        });
        times.sort();
        let [median, fastest, slow] = [500, 0, 990].map(|rank| micros(times[rank]));
        println!("{row:<36} {median:>12.1} {fastest:>12.1}   99th percentile {slow:.1}");
    }

    /// The server's time for one transfer of a random record.
    fn transfer(&self, database: &Database, window: Window) -> Duration {
        self.batch(database, window, 1)
    }

    /// The server's time for each of `count` transfers that it answers together.
    fn batch(&self, database: &Database, window: Window, count: usize) -> Duration {
        let rng = &mut rand::rng();
        let indices: Vec<_> = (0..count).map(|_| rng.random_range(0..window.len)).collect();
        let queries: Vec<_> =
            indices.iter().map(|&index| self.secret.query(window.len, index, rng).unwrap()).collect();
        let queries: Vec<_> = queries.iter().map(|query| (&self.key, &query[..])).collect();
        let (time, answers) =
            timed(|| answer_batch(&[Part { database, window, source: &self.log }], &queries).unwrap());
        for (answer, index) in answers.into_iter().zip(indices) {
            let expected = record_at(window.first + window.stride * index as u64);
            assert!(*self.secret.decode(&answer.unwrap()).unwrap() == expected);
        }
        time / count as u32
    }

    fn wants(&self, row: &str) -> bool {
        self.words.iter().all(|word| row.contains(word))
    }

    fn row(&self, name: &str, mut run: impl FnMut() -> Duration) {
        if !self.wants(name) {
            return;
        }
        let start = Instant::now();
        let mut times = Vec::new();
        while times.len() < MIN_RUNS || start.elapsed() < TIME_PER_ROW {
            times.push(run());
        }
        times.sort();
        println!("{name:<36} {:>12.1} {:>12.1}", micros(times[times.len() / 2]), micros(times[0]));
    }
}

/// Records in a file, which the page cache holds. One system call reads each.
struct FileLog(File);

impl FileLog {
    fn new(records: u64) -> io::Result<Self> {
        let mut writer = io::BufWriter::new(tempfile::tempfile()?);
        (0..records).try_for_each(|position| writer.write_all(&record_at(position)))?;
        Ok(Self(writer.into_inner()?))
    }
}

impl RecordSource for FileLog {
    fn read(&self, position: u64, record: &mut [u8; RECORD_BYTES]) -> io::Result<()> {
        let offset = position * RECORD_BYTES as u64;
        #[cfg(unix)]
        return std::os::unix::fs::FileExt::read_exact_at(&self.0, record, offset);
        #[cfg(windows)]
        return std::os::windows::fs::FileExt::seek_read(&self.0, record, offset).map(drop);
    }
}

fn newest(len: usize) -> Window {
    Window { first: 77, stride: 1, len }
}

fn filled(len: usize, kernel: Kernel) -> Database {
    let database = Database::with_kernel(len, kernel);
    (newest(len).first..).take(len).for_each(|position| database.append(position, &record_at(position)));
    database
}

fn record_at(position: u64) -> [u8; RECORD_BYTES] {
    let mut record = [0; RECORD_BYTES];
    ChaCha8Rng::seed_from_u64(position).fill_bytes(&mut record);
    record
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

fn timed<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = black_box(work());
    (start.elapsed(), result)
}
