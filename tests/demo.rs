//! `make demo`: plays the case study, and narrates it.

mod lab;

fn main() {
    let began = std::time::Instant::now();
    lab::case_study::play("auto", &|line| println!("[{:5.1} s] {line}", began.elapsed().as_secs_f64()));
}
