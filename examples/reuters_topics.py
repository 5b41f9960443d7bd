"""Topics of the 395 Reuters articles that ship in the `lda` package."""

import jax
import lda.datasets
import scipy.sparse

from qimch_jax import models

counts = scipy.sparse.csr_array(lda.datasets.load_reuters())
vocabulary, titles = lda.datasets.load_reuters_vocab(), lda.datasets.load_reuters_titles()
model = models.topics(jax.random.key(0), counts, 10)

for j, words in enumerate(model.top_words(8, vocabulary)):
    print(f"[{vocabulary[model.anchors[j]]}] {' '.join(words)}")
    print(f"    {titles[model.mixtures[:, j].argmax()]}")
