//! Stacked bars in SVG. Places are percentages, so the chart stretches and its text does not.

use maud::{Markup, html};

use super::parts::number;

/// Of the height. The rest is for the labels.
const PLOT: f64 = 86.0;
/// So that one among thousands still shows.
const LEAST_HEIGHT: f64 = 1.2;

pub struct Bar {
    /// Under the axis. Few bars have one.
    pub label: Option<String>,
    /// For a pointer that rests on it, and for a screen reader.
    pub title: String,
    /// From the bottom up, each with its class.
    pub parts: Vec<(&'static str, usize)>,
}

impl Bar {
    fn total(&self) -> usize {
        self.parts.iter().map(|(_, count)| count).sum()
    }
}

pub fn bars(name: &str, bars: &[Bar]) -> Markup {
    let top = round_up(bars.iter().map(Bar::total).max().unwrap_or(0));
    let width = 100.0 / bars.len() as f64;
    let told: Vec<_> = bars.iter().filter(|bar| bar.total() > 0).map(|bar| &*bar.title).collect();
    html! {
        div.chart {
            div.scale aria-hidden="true" { @for mark in [top, top / 2, 0] { span { (number(mark)) } } }
            svg role="img" aria-label={ (name) ". " (told.join("; ")) } {
                @for level in [0.0, PLOT / 2.0, PLOT] {
                    line x1="0" x2="100%" y1=(percent(level)) y2=(percent(level)) {}
                }
                @for (place, bar) in bars.iter().enumerate() {
                    (column(bar, place as f64 * width, width, top))
                }
            }
        }
    }
}

fn column(bar: &Bar, left: f64, width: f64, top: usize) -> Markup {
    let pieces =
        bar.parts.iter().filter(|(_, count)| *count > 0).scan(PLOT, |level, (class, count)| {
            let height = (PLOT * *count as f64 / top as f64).max(LEAST_HEIGHT);
            *level -= height;
            Some((class, *level, height))
        });
    html! {
        g {
            title { (bar.title) }
            rect.lane x=(percent(left)) y="0" width=(percent(width)) height=(percent(PLOT)) {}
            @for (class, level, height) in pieces {
                rect class=(class) x=(percent(left + width * 0.14)) y=(percent(level))
                    width=(percent(width * 0.72)) height=(percent(height)) rx="1.5" {}
            }
        }
        @if let Some(label) = &bar.label {
            text x=(percent(left + width / 2.0)) y="98%" { (label) }
        }
    }
}

fn percent(value: f64) -> String {
    format!("{value:.2}%")
}

/// To a round number whose half is whole.
fn round_up(most: usize) -> usize {
    let unit = 10_usize.pow(most.max(1).ilog10());
    let steps = [10, 12, 16, 20, 30, 40, 50, 60, 80].map(|tenths| unit * tenths / 10);
    steps.into_iter().find(|step| *step >= most && step % 2 == 0).unwrap_or(unit * 10)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_scale_ends_on_a_round_even_number() {
        let tops = [0, 1, 3, 9, 10, 11, 470, 100_001].map(super::round_up);
        assert_eq!(tops, [2, 2, 4, 10, 10, 12, 500, 120_000]);
    }
}
