package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
)

const placesFolder = "exclusive"

// Place is a run's place in the queue of an exclusive name. All of it is in the
// key of its document, so no damage to a document can change whose turn it is.
type Place struct {
	Run string

	queue  string
	number uint64
}

// key sorts as the numbers do.
func (p Place) key() string {
	return fmt.Sprintf("%s/%s.%020d.%s", placesFolder, p.queue, p.number, p.Run)
}

// places returns those that keep chooses, with each queue in its order.
func (l Ledger) places(keep func(Place) bool) (places []Place, err error) {
	names, err := l.Store.List(placesFolder)
	for _, name := range names {
		// The store's folder may hold what is not ours.
		if parts := strings.Split(name, "."); len(parts) == 3 {
			number, _ := strconv.ParseUint(parts[1], 10, 64)
			if place := (Place{parts[2], parts[0], number}); place.key() == placesFolder+"/"+name && keep(place) {
				places = append(places, place)
			}
		}
	}
	return places, err
}

// Queue returns the places of a name. It is the turn of the first.
func (l Ledger) Queue(name string) ([]Place, error) {
	queue := ident.Hash(name)
	return l.places(func(place Place) bool { return place.queue == queue })
}

// PlaceOf finds a run's place without reading any document of the run.
func (l Ledger) PlaceOf(run string) (place Place, found bool, err error) {
	places, err := l.places(func(place Place) bool { return place.Run == run })
	if len(places) == 0 || err != nil {
		return Place{}, false, err
	}
	return places[0], true, nil
}

// Enqueue puts a run at the end of queue, which must be that of name as it stands.
func (l Ledger) Enqueue(name string, queue []Place, run string) error {
	place := Place{Run: run, queue: ident.Hash(name), number: 1}
	if len(queue) > 0 {
		place.number = queue[len(queue)-1].number + 1
	}
	return Document[Mark]{l.Store, place.key()}.Create(Mark{Time: time.Now()})
}

// Vacate removes a place. It returns the rest of that queue even if the removal
// fails, since it may have taken effect.
func (l Ledger) Vacate(place Place) ([]Place, error) {
	queue, err := l.places(func(other Place) bool { return other.queue == place.queue })
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(queue, func(other Place) bool { return other == place }), l.Store.Delete(place.key())
}

// EndedInQueue reports whether the run has ended without its turn, and so has run nothing.
func (r Run) EndedInQueue() (bool, error) {
	// The end is looked at first, since no admission can come after it.
	ended, endErr := r.End().Exists()
	queued, queuedErr := r.Queued().Exists()
	admitted, admissionErr := r.Admission().Exists()
	return ended && queued && !admitted, cmp.Or(endErr, queuedErr, admissionErr)
}
