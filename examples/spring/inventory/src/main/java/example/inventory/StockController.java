package example.inventory;

import org.springframework.http.HttpStatus;
import org.springframework.transaction.annotation.Propagation;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.bind.annotation.RestController;
import org.springframework.web.server.ResponseStatusException;

@RestController
class StockController {
  private final StockRepository stocks;

  StockController(StockRepository stocks) {
    this.stocks = stocks;
  }

  /** MANDATORY, so that it fails if a caller forgets to send its transaction. */
  @PostMapping("/reserve")
  @Transactional(propagation = Propagation.MANDATORY)
  public void reserve(@RequestParam String item, @RequestParam int count) {
    Stock stock =
        stocks
            .findByItem(item)
            .filter(found -> found.onHand >= count)
            .orElseThrow(() -> new ResponseStatusException(HttpStatus.CONFLICT, "out of stock"));
    stock.onHand -= count;
  }
}
