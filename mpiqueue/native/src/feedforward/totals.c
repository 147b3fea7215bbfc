/* The end of a round: combines all the ranks' reports into each place's totals and clock. */
#include "feedforward/network.h"

void mq_network_close(const int64_t *reports, int64_t ranks, int64_t places,
                      int64_t stretches, const int64_t *offsets, int64_t now,
                      int64_t *served, int64_t *clocks, row *rows)
{
    const int64_t words = sizeof(report) / sizeof *reports + stretches, whole = places - 1;
    for (int64_t stretch = 0; stretch < stretches; stretch++) {
        const int64_t customers = offsets[stretch + 1] - offsets[stretch];
        int64_t latest_anywhere = 0;
        for (int64_t place = 0; place < places; place++) {
            const report *own = NULL;
            int64_t latest = max64(clocks[place], stretch == stretches - 1 ? now : 0);
            for (int64_t rank = 0; rank < ranks; rank++) {
                own = (const report *)(reports + (rank * places + place) * words);
                latest = max64(latest, own->latest[stretch]);
                if (!stretch) served[place] += own->served, served[whole] += own->left;
            }
            latest_anywhere = max64(latest_anywhere, latest);
            if (place == whole) latest = latest_anywhere;
            if (rows) {
                row *out = rows + place * stretches + stretch;
                out->elapsed = latest - clocks[place];
                out->iterations = own->passes * customers;
                out->unjoined = own->unjoined * customers;
            }
            clocks[place] = latest;
        }
    }
}
