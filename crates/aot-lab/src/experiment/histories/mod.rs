//! Random histories of what users do and what happens to them, each held against a model and the four promises.

mod cast;
mod judge;
mod model;
mod stage;
mod step;

use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

use self::cast::Cast;
use self::judge::Breach;
use self::stage::Stage;
use self::step::{Deed, Fate, Step, USERS};
use super::{Experiment, Findings};
use crate::report::{Plot, Progress, Table};
use crate::sim::Habits;

/// In the calm at the end, users look at their requests this often, and all that is owed must arrive in so many looks.
const ROUNDS_IN_A_LOOK: u64 = 8;
const MAX_LOOKS: usize = 150;
/// Shrinking one takes as long as a hundred histories.
const MAX_SHRUNK: usize = 8;

#[derive(clap::Args, Clone, Debug)]
pub struct Histories {
    /// How many; the first has the seed as its number, and `--seed NUMBER --runs 1` repeats any of them
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    pub runs: u64,
    /// Begin no further history once one has failed
    #[arg(long)]
    pub first: bool,
    /// The control: clients fetch their mail at once, as in the paper, which must fail
    #[arg(long)]
    pub eager: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Judged {
    pub runs: u64,
    pub failures: usize,
    #[serde(flatten)]
    pub checked: Checked,
    /// The numbers of the histories that failed, by the rule that they broke.
    pub failed: std::collections::BTreeMap<&'static str, Vec<u64>>,
    /// The first of each rule, shrunk.
    pub examples: Vec<Example>,
}

/// In the histories that passed.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Checked {
    pub steps: usize,
    pub messages: usize,
    pub deliveries_owed: usize,
    pub requests_compared: usize,
    pub cheats_proven: usize,
}

#[derive(Debug, Serialize)]
pub struct Example {
    pub history: u64,
    #[serde(flatten)]
    pub breach: Breach,
    pub steps: Vec<String>,
}

impl Histories {
    fn play(&self, seed: u64, steps: &[Step]) -> Result<Checked, Breach> {
        let habits = Habits { is_eager: self.eager, ..Habits::default() };
        let (mut stage, mut quiet, mut cast) =
            (Stage::new(seed, habits), Stage::new(seed, habits), Cast::default());
        for step in steps {
            match *step {
                Step::By(user, deed) => _ = cast.act(&mut stage, user, deed),
                Step::Fate(fate) => {
                    cast.foresee(&stage, fate);
                    stage.suffer(fate);
                    quiet.suffer(fate);
                }
            }
            judge::safety(&mut cast.model, &stage.world)?;
        }
        stage.calm();
        quiet.calm();
        let mut looks = 0;
        let deliveries_owed = loop {
            (0..USERS).for_each(|user| _ = cast.act(&mut stage, user, Deed::Accept));
            stage.suffer(Fate::Rounds(ROUNDS_IN_A_LOOK));
            quiet.suffer(Fate::Rounds(ROUNDS_IN_A_LOOK));
            judge::safety(&mut cast.model, &stage.world)?;
            looks += 1;
            match judge::liveness(&cast.model, &stage.world) {
                Err(_) if looks < MAX_LOOKS => {}
                ruling => break ruling?,
            }
        };
        judge::network(&cast.model, &stage).and(judge::traces(&stage.world, &quiet.world))?;
        Ok(Checked {
            steps: steps.len(),
            messages: cast.model.letters.len(),
            deliveries_owed,
            requests_compared: stage.world.users.iter().map(|user| user.trace.len()).sum(),
            cheats_proven: stage.seen.borrow().proven.len(),
        })
    }

    fn judge(&self, seed: u64, steps: &[Step]) -> Result<Checked, Breach> {
        let panicked = || Breach { rule: "nothing panics", detail: "see standard error".into() };
        std::panic::catch_unwind(|| self.play(seed, steps)).unwrap_or_else(|_| Err(panicked()))
    }

    /// Leaves out ever shorter runs of steps, for as long as the same rule is broken.
    fn shrink(&self, seed: u64, mut breach: Breach) -> Example {
        let mut steps = step::draw(seed);
        for length in [8, 4, 2, 1, 1] {
            let mut end = steps.len();
            while end > 0 {
                let start = end.saturating_sub(length);
                let shorter = [&steps[..start], &steps[end..]].concat();
                if let Some(again) =
                    self.judge(seed, &shorter).err().filter(|again| again.rule == breach.rule)
                {
                    (steps, breach) = (shorter, again);
                }
                end = start;
            }
        }
        Example { history: seed, breach, steps: steps.iter().map(|step| format!("{step:?}")).collect() }
    }
}

impl Experiment for Histories {
    const NAME: &'static str = "histories";
    type Findings = Judged;

    fn run(&self, seed: u64, progress: &Progress) -> anyhow::Result<Judged> {
        progress.expect(self.runs as usize);
        let next = AtomicU64::new(0);
        let work = || {
            let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                .take_while(|index| *index < self.runs);
            let judge = |number| (number, self.judge(number, &step::draw(number)));
            numbers
                .map(|index| judge(seed.wrapping_add(index)))
                .inspect(|(_, ruling)| {
                    progress.advance(1);
                    if self.first && ruling.is_err() {
                        next.store(self.runs, Ordering::Relaxed);
                    }
                })
                .collect::<Vec<_>>()
        };
        let mut rulings: Vec<_> = std::thread::scope(|scope| {
            let cores = std::thread::available_parallelism().map_or(1, usize::from);
            let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .flat_map(|worker| worker.join().expect("a history's panic is caught"))
                .collect()
        });
        rulings.sort_by_key(|(number, _)| *number);
        let mut judged = Judged { runs: rulings.len() as u64, ..Judged::default() };
        for (number, ruling) in rulings {
            match ruling {
                Ok(checked) => judged.checked.add(checked),
                Err(breach) => {
                    let alike = judged.failed.entry(breach.rule).or_default();
                    alike.push(number);
                    judged.failures += 1;
                    if alike.len() == 1 && judged.examples.len() < MAX_SHRUNK {
                        judged.examples.push(self.shrink(number, breach));
                    }
                }
            }
        }
        Ok(judged)
    }
}

impl Checked {
    fn add(&mut self, other: Self) {
        self.steps += other.steps;
        self.messages += other.messages;
        self.deliveries_owed += other.deliveries_owed;
        self.requests_compared += other.requests_compared;
        self.cheats_proven += other.cheats_proven;
    }
}

impl Findings for Judged {
    fn tables(&self) -> Vec<Table> {
        let Checked { steps, messages, deliveries_owed, requests_compared, cheats_proven } = self.checked;
        let heading = [
            "Histories",
            "Failed",
            "Steps",
            "Messages",
            "Deliveries owed",
            "Requests compared",
            "Cheats proven",
        ];
        let row = [
            self.runs as usize,
            self.failures,
            steps,
            messages,
            deliveries_owed,
            requests_compared,
            cheats_proven,
        ];
        let example = |Example { history, breach, steps }: &Example| {
            let title = format!(
                "History {history} breaks the rule that {} ({}); {} in all do",
                breach.rule,
                breach.detail,
                self.failed[breach.rule].len()
            );
            Table::new(title, ["Step"], steps.iter().map(|step| [step.clone()]))
        };
        [Table::new("Random histories", heading, [row.map(|count| count.to_string())])]
            .into_iter()
            .chain(self.examples.iter().map(example))
            .collect()
    }

    fn plots(&self) -> Vec<Plot> {
        Vec::new()
    }

    fn failure(&self) -> Option<String> {
        (self.failures > 0).then(|| format!("{} of {} histories failed", self.failures, self.runs))
    }
}
