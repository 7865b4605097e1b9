package cli

import (
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/term"

	"github.com/loadgate/loadgate/testbed"
)

// progressBar rewrites one line on a terminal, and elsewhere adds one now and then.
type progressBar struct {
	w        io.Writer
	terminal bool
	shown    time.Time
}

func newProgressBar(w io.Writer) *progressBar {
	file, ok := w.(*os.File)
	return &progressBar{w: w, terminal: ok && term.IsTerminal(int(file.Fd()))}
}

func (b *progressBar) show(p testbed.Progress) {
	pause, end := 5*time.Second, "\n"
	if b.terminal {
		pause, end = 200*time.Millisecond, ""
	}
	if time.Since(b.shown) < pause || p.Duration == 0 && p.Done == 0 {
		return
	}
	b.clear()
	b.shown = time.Now()
	if p.Duration == 0 { // how many more there will be is not known
		fmt.Fprintf(b.w, "runs done: %d%s", p.Done, end)
		return
	}
	if p.Runs > 1 {
		fmt.Fprintf(b.w, "%d of %d runs done; ", p.Done, p.Runs)
	}
	fmt.Fprintf(b.w, "%.0f of %g s, flows: %d, busiest link: %.0f%%%s", p.At.Seconds(), p.Duration.Seconds(), p.Flows, 100*p.Utilisation, end)
}

func (b *progressBar) clear() {
	if b.terminal {
		fmt.Fprint(b.w, "\r\x1b[K")
	}
}
